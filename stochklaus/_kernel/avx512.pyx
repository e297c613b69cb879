"""The core, compiled for AVX-512 (setup.py has the flags)."""

include "../_core.pyx"
