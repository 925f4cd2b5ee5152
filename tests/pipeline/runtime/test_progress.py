"""Progress bars, clients and interruptions, in a real kernel and on a real terminal."""

import contextlib
import os
import re
import subprocess
import sys
import threading
import time

import dask
import pytest
import tqdm
from jupyter_client.manager import start_new_kernel

import bandmorph as bm
from bandmorph.pipeline.runtime import progress
from bandmorph.pipeline.staged.tasks import Work
from tests.jupyter import jupyter_home  # noqa: F401

WIDGET = "application/vnd.jupyter.widget-view+json"


class Kernel:
    def __init__(self, folder):
        self.manager, self.client = start_new_kernel(startup_timeout=120, cwd=folder)

    def run(self, code, on_message=lambda message: None, ends="ok"):
        """The contents of the messages that a cell sends."""
        contents = []

        def hook(message):
            contents.append(message["content"])
            on_message(message["content"])

        reply = self.client.execute_interactive(code, output_hook=hook, timeout=120)["content"]
        assert reply.get("ename", reply["status"]) == ends, "\n".join(reply.get("traceback", ()))
        return contents


def states(contents, key):
    updates = (content.get("data", {}).get("state", {}) for content in contents)
    return [state[key] for state in updates if key in state]


def printed(contents, stream):
    return "".join(content["text"] for content in contents if content.get("name") == stream)


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernel")
    bm.write(bm.demo_scene(1024), folder / "scene.tif")
    kernel = Kernel(folder)
    try:
        kernel.run("import sys, bandmorph as bm; scene = bm.read('scene.tif')")
        kernel.run("import logging; logging.getLogger('bandmorph.compile').setLevel('ERROR')")
        yield kernel
    finally:
        kernel.client.stop_channels()
        kernel.manager.shutdown_kernel()


@pytest.mark.slow
def test_a_notebook_gets_a_widget_that_ends_full(kernel):
    contents = kernel.run("bm.write(bm.erosion(scene), 'a.tif', chunks=256);")
    assert sum(WIDGET in content.get("data", ()) for content in contents) == 1
    assert 16 in states(contents, "value") and states(contents, "bar_style")[-1] == "success"
    assert not printed(contents, "stderr")


def test_a_notebook_without_ipywidgets_gets_text_and_no_warning(kernel):
    # `patch.dict` would also drop each module first imported meanwhile, and break later tests.
    contents = kernel.run("""import pytest
with pytest.MonkeyPatch.context() as patch:
    patch.setitem(sys.modules, "ipywidgets", None)
    bm.write(bm.erosion(scene), 'b.tif', chunks=256)""")
    assert "16/16" in printed(contents, "stdout") and not printed(contents, "stderr")


@pytest.mark.slow
def test_a_picture_shows_once_with_or_without_pyplot(kernel):
    for start in ("", "import matplotlib.pyplot as plt; plt.close(plt.figure())"):
        contents = kernel.run(f"{start}\nbm.plot.before_after(scene, scene, pixels=64)")
        assert sum("image/png" in content.get("data", ()) for content in contents) == 1


@pytest.mark.slow
def test_the_users_client_is_used_and_survives_an_interruption(kernel):
    kernel.run("""import distributed
client = distributed.Client(
    n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
)
workers = client.nthreads()
def tasks_run():
    return client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1]""")
    interrupted = set()

    def interrupt(content):
        moving = any(isinstance(value, float) and value for value in states([content], "value"))
        if moving and attempt not in interrupted:
            interrupted.add(attempt)
            kernel.manager.interrupt_kernel()

    job = "bm.write(bm.erosion(scene), 'c.zarr', chunks={})"
    for attempt in range(4):  # each lands at another point of the client's work
        contents = kernel.run(job.format((16, 16 << attempt % 2)), interrupt, "KeyboardInterrupt")
        assert states(contents, "bar_style")[-1] == "danger"
    contents = kernel.run(f"""
assert not __import__("os").path.exists("c.zarr")
assert client.submit(abs, -2).result(timeout=30) == 2
earlier = tasks_run()
{job.format(256)}
assert tasks_run() >= earlier + 4  # the first batches, of a tile each
assert (bm.read("c.zarr").values == bm.erosion(scene.compute()).values).all()
assert distributed.default_client() is client and client.nthreads() == workers
client.shutdown()""")
    assert states(contents, "bar_style")[-1] == "success"


@pytest.fixture(params=["started by the kernel", "started apart"])
def client_arguments(request, tmp_path):
    """Of a `Client` whose one worker has a process of its own, on loopback."""
    if request.param == "started by the kernel":
        yield "n_workers=1, threads_per_worker=1, host='127.0.0.1', dashboard_address='127.0.0.1:0'"
        return
    file = str(tmp_path / "scheduler.json")
    shared = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file"
    with contextlib.ExitStack() as stack:
        for command in ("scheduler --port 0", "worker --nthreads 1 --no-nanny"):
            words = [sys.executable, "-m", "dask", *command.split(), *shared.split(), file]
            stack.callback(stack.enter_context(subprocess.Popen(words, cwd=tmp_path)).kill)
        yield f"scheduler_file={file!r}, timeout=120"


# The worker counts its tiles, and stops at the 21st until it is released.
HOLD = """
def hold(sign):
    import pathlib, threading
    from bandmorph.pipeline.staged.tasks import Work

    real, Work.turns, Work.released = Work.turn, 0, threading.Event()

    def turn(*arguments):
        if Work.turns == 20 and not Work.released.is_set():
            pathlib.Path(sign).touch()
            Work.released.wait(120)
            raise RuntimeError("Nobody waits for this tile any more.")
        Work.turns += 1
        return real(*arguments)

    Work.turn = turn

def release():
    from bandmorph.pipeline.staged.tasks import Work

    Work.released.set()
    return Work.turns
"""


@pytest.mark.slow
def test_an_interrupted_cell_resumes_on_its_cluster(kernel, client_arguments, tmp_path):
    sign, path = tmp_path / "held", str(tmp_path / "opened.zarr")
    kernel.run(f"""{HOLD}
import distributed
client = distributed.Client({client_arguments})
client.wait_for_workers(1, 120)
client.run(hold, {str(sign)!r})
opened = bm.opening_by_reconstruction(scene)""")

    def interrupt():
        deadline = time.monotonic() + 120
        while not sign.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        kernel.manager.interrupt_kernel()

    cell = f"print(bm.write(opened, {path!r}, chunks=256).resumed_tiles)"
    threading.Thread(target=interrupt, daemon=True).start()
    kernel.run(cell, ends="KeyboardInterrupt")
    kernel.run("client.run(release)")
    contents = kernel.run(cell)
    assert printed(contents, "stdout") == "20\n"  # of 16 tiles in each of two passes
    assert states(contents, "bar_style")[-1] == "success"
    kernel.run(f"""
assert list(client.run(release).values()) == [32]  # the same worker, and no tile ran twice
client.shutdown()
assert bm.read({path!r}).compute().equals(bm.opening_by_reconstruction(scene.compute()))""")


@pytest.mark.parametrize("is_widget", [False, True])
def test_a_resumed_bar_times_only_new_tiles(is_widget, tmp_path, monkeypatch):
    """By its clock, each tile takes 2 s to run and 60 s to check."""
    seconds, lines = [], []
    turn, check, meter = Work.turn, Work.check, tqdm.tqdm.format_meter

    def timed_turn(*arguments):
        if len(seconds) == 20:
            seconds.append(0)
            raise KeyboardInterrupt
        seconds.append(2)
        return turn(*arguments)

    def noted_meter(**values):
        lines.append(meter(**values))
        return lines[-1]

    scene = bm.write(bm.demo_scene(128), tmp_path / "scene.tif").path
    monkeypatch.setattr(Work, "turn", timed_turn)
    monkeypatch.setattr(Work, "check", lambda *each: seconds.append(60) or check(*each))
    monkeypatch.setattr(tqdm.std, "time", lambda: float(sum(seconds)))
    monkeypatch.setattr(tqdm.tqdm, "monitor_interval", 0)
    monkeypatch.setattr(tqdm.tqdm, "format_meter", staticmethod(noted_meter))
    monkeypatch.setattr(progress, "_in_notebook", lambda: is_widget)
    opened = bm.opening_by_reconstruction(bm.read(scene))
    with dask.config.set(scheduler="synchronous"):
        with pytest.raises(KeyboardInterrupt):
            bm.write(opened, tmp_path / "a.zarr", chunks=32, progress=True)
        lines.clear()
        bm.write(opened, tmp_path / "a.zarr", chunks=32, progress=True)
    shown = re.findall(r"(\d+)/32.\[[\d:]+<00:(\d+),\s*([\d.]+\S+), 20 resumed", "\n".join(lines))
    assert {int(done) for done, _, _ in shown} >= {*range(21, 33)}
    assert all((int(left), rate) == (2 * (32 - int(n)), "2.00s/tile") for n, left, rate in shown)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_and_a_pipe_gets_none(tmp_path, capfd):
    import termios

    bm.write(bm.demo_scene(64), tmp_path / "quiet.tif", chunks=32)
    assert capfd.readouterr() == ("", "")
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    with os.fdopen(terminal, "w") as file, contextlib.redirect_stderr(file):
        assert sys.stderr.isatty()
        bm.write(bm.demo_scene(64), tmp_path / "shown.tif", chunks=32)
    with os.fdopen(screen, "rb", 0) as file:
        text = b""
        with contextlib.suppress(OSError):  # the end of a closed terminal
            while part := file.read(4096):
                text += part
    assert b"done: 100%" in text and b"4/4" in text


def test_a_bar_that_tqdm_has_switched_off_resumes_too(monkeypatch):
    monkeypatch.setattr(progress, "_new_bar", lambda total: tqdm.tqdm(total=total, disable=True))
    with progress.Progress(4, 1, show=True) as bar:
        bar.resume(3)
    assert bar.resumable == 3
