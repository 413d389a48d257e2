import os
import platform
import sys

from hypothesis import settings

# Test processes run side by side, and more BLAS threads than cores would slow them all.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The releases' iterates were stored with these kernels, and AVX-512 rounds otherwise.
if platform.machine() in ("x86_64", "AMD64"):
    os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")
# Many tests start a Python, and without cached bytecode each would compile SciPy anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
