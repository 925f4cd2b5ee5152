"""The exceptions that bandmorph raises. Each message names the cause and the fix."""


class BandmorphError(Exception):
    """Base of every error that bandmorph raises on purpose."""


class InputError(BandmorphError, ValueError):
    """An input, output path or option is wrong. The command exits with 2."""


class MissingExtraError(InputError, ImportError):
    """A feature needs an optional package that is not installed."""


class RunError(BandmorphError, RuntimeError):
    """A job failed while running. The command exits with 1."""


class OutputBusyError(RunError):
    """Another job is writing the same output."""


class ConvergenceError(RunError):
    """Reconstruction by rounds reached its cap before it converged."""
