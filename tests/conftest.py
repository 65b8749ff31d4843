import gc
import os

from hypothesis import settings

# Test workers already fill the cores; more threads only fight over them.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# Waiting for the disk matters only in a power cut, which no test causes. Processes that tests start anew still wait.
os.fsync = lambda _: None

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spares the garbage collector from searching every imported library again and again."""
    gc.freeze()
    gc.set_threshold(50_000)
