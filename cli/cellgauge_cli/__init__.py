"""The `cellgauge` command."""

import os

# Before NumPy is imported. The learner's matrices are small, and threads that spin between them triple its CPU time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
