"""The core, compiled for AVX2 (setup.py has the flags)."""

include "../_core.pyx"
