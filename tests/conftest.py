import os

# Test workers already fill the cores. Tests of threads ask for theirs by number.
os.environ.setdefault("OMP_NUM_THREADS", "1")
