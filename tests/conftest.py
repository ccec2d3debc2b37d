import gc
import os

# Test workers already fill the cores. Tests of threads ask for theirs by number.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Imports and compiling make millions of lasting objects, which the collector would keep visiting.
gc.set_threshold(100_000)
# No test cuts the power, and waiting for the disk would take a tenth of the suite's time.
os.fsync = lambda descriptor: None
