"""Runs cases in a forked process under caps, so that a crash or a hang is only a finding."""

import contextlib
import faulthandler
import multiprocessing
import random
import resource
import signal
import sys
import traceback
import warnings
from collections import Counter
from pathlib import Path

import psutil

import bandmorph as bm

SECONDS = 3  # of processor time for one case, which takes milliseconds
BYTES = 1 << 30  # of address space, beyond what the process starts with
LONGEST_LINE = 5000


def _no_network(event, _):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.sendto", "subprocess.Popen"):
        raise SystemExit(f"a parser used {event}")


def _outcome(check, path):
    try:
        check(path)
    except (bm.InputError, bm.RunError) as error:
        cause = error
        while cause and not isinstance(cause, MemoryError):
            cause = cause.__context__
        if cause:
            return f"asks for too much memory, at {_place(cause)}"
        lines = str(error).split("\n")
        is_readable = all(line.isprintable() and len(line) <= LONGEST_LINE for line in lines)
        return "refused" if is_readable else "an unreadable message"
    except Exception as error:
        return f"{type(error).__name__} at {_place(error)}: {str(error)[:200]!a}"
    return "accepted"


def _place(error):
    frames = traceback.extract_tb(error.__traceback__)
    last = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    return f"{Path(last[-1].filename).name}:{last[-1].lineno}"


def _work(check, case, numbers, pipe, seconds):
    sys.addaudithook(_no_network)
    warnings.simplefilter("ignore")
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + BYTES,) * 2)
    for number in numbers:
        path, content = case(number)
        path.write_bytes(content)
        signal.setitimer(signal.ITIMER_PROF, seconds)  # these kill, even in a library's C code
        signal.alarm(int(10 * seconds) + 10)
        pipe.send(_outcome(check, path))


def _outcomes(check, case, numbers, seconds):
    context, done = multiprocessing.get_context("fork"), 0
    while done < len(numbers):
        ours, theirs = context.Pipe(duplex=False)
        worker = context.Process(target=_work, args=(check, case, numbers[done:], theirs, seconds))
        worker.start()
        theirs.close()
        with contextlib.suppress(EOFError), ours:
            while True:
                yield ours.recv()
                done += 1
        worker.join()
        if done < len(numbers):
            is_late = -worker.exitcode in (signal.SIGPROF, signal.SIGALRM)
            yield "takes too long" if is_late else f"ends the process with {worker.exitcode}"
            done += 1


def fuzz(target, numbers, seconds=SECONDS):
    """How many cases had each outcome, and (number, path, content, outcome) of each finding.

    A case follows from its number alone. The first are the good inputs, as they are.
    """
    samples = target.samples()
    names, contents = list(samples), list(samples.values())

    def case(number):
        name = names[number % len(names)]
        if number < len(names):
            return Path(name), samples[name]
        return Path(name), target.mutate(samples[name], random.Random(number), contents)

    counts, findings = Counter(), []
    outcomes = _outcomes(target.check, case, numbers, seconds)
    for number, outcome in zip(numbers, outcomes, strict=True):
        if outcome in ("accepted", "refused"):
            counts[outcome] += 1
        else:
            findings.append((number, *case(number), outcome))
    return counts, findings
