"""The peak of Python's and NumPy's allocations during a call."""

import tracemalloc


def peak_bytes(call):
    """The lesser peak of two calls.

    CPython now and then rebuilds its table of interned strings, at a moment that depends on all
    that the process did before. That takes several megabytes, and leaves room for the other call.
    """
    peaks = []
    for _ in range(2):
        tracemalloc.start()
        try:
            call()
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    return min(peaks)
