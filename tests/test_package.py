"""Importing the package, its layers, and the code in its manual."""

import ast
import re
import shutil
from pathlib import Path

import pytest

import stochklaus as sk
from stochklaus import _kernel

PACKAGE = Path(sk.__file__).parent
ROOT = Path(__file__).parents[1]
LAYERS = [
    {"_version", "_core", "_kernel"},
    {"_tools"},
    {"_model"},
    {"_files", "_patterns", "models"},
    {"_dynamics", "_classifiers"},
    {"_runner"},
    {"_experiments"},
    {"_readers", "plot"},
    {"_paper"},
    {"_cli"},
]


def test_imports_go_one_way():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in PACKAGE.glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("stochklaus."):
                used, own = node.module.split(".")[1], path.relative_to(PACKAGE).parts[0]
                assert used == own or rank[used] < rank[own], f"{path} imports {node.module}"


def test_heavy_libraries_load_only_when_used(python):
    code = """
import sys, stochklaus as sk
print(sorted({"xarray", "scipy"} & set(sys.modules)))
sk.exit_times(sk.Klausmeier(2, 0.25), 38, runs=1, **sk.fast_settings())
print(sorted({"matplotlib", "distributed", "pyfftw"} & set(sys.modules)))
"""
    assert python(code) == "[]\n[]"


def test_every_public_name_is_documented():
    assert len(sk.__all__) > 30
    assert all(getattr(sk, name).__doc__ for name in sk.__all__)


@pytest.mark.parametrize("level", _kernel.available_levels())
def test_a_level_can_be_forced(python, level):
    code = "from stochklaus._kernel import core; print(core.__name__)"
    assert python(code, STOCHKLAUS_SIMD=level).endswith("_core" if level == "baseline" else level)


def test_a_level_that_cannot_run_is_refused(python):
    with pytest.raises(AssertionError, match="STOCHKLAUS_SIMD must be one of baseline"):
        python("import stochklaus", STOCHKLAUS_SIMD="sse9")


def test_the_unbuilt_source_says_how_to_build(python, tmp_path):
    shutil.copytree(
        PACKAGE, tmp_path / "stochklaus", ignore=shutil.ignore_patterns("*.so", "*.pyd")
    )
    with pytest.raises(AssertionError, match=r"pip install -e \."):
        python("""
import sys
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in str(finder)]
import stochklaus
""")


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_code_in_the_manual_runs(python, page):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )
    strict = (
        "import warnings, stochklaus; warnings.simplefilter('error', stochklaus.AccuracyWarning)\n"
    )
    assert python(strict + "\n".join(blocks), MPLBACKEND="Agg")
