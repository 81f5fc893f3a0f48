"""The error family. Every message names the cause and the remedy."""


class CoplayerError(Exception):
    """The base of every error that coplayer raises on purpose."""


class InputError(CoplayerError, ValueError):
    """An argument, a game or a policy breaks its contract."""


class FileError(CoplayerError, ValueError):
    """A file is missing, damaged, or cannot be written."""


class EpisodeError(CoplayerError, RuntimeError):
    """A planner was called before its episode began or after it ended."""


class SurpriseError(CoplayerError):
    """No known type explains an observation, and the planner is strict."""


class TrainingError(CoplayerError):
    """Training diverged. The last good checkpoint is kept."""


class SurpriseWarning(UserWarning):
    """No known type explains an observation."""
