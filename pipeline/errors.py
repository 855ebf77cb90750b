"""Failures that are explained in a sentence and need no traceback."""


class PipelineError(Exception):
    """Something outside the user's input stopped the command. Exit status 1."""


class StorageError(PipelineError):
    """A results folder could not be written."""


class FileSystemError(StorageError):
    """A shared file system has failed for longer than we wait. It may well come back."""


class ClaimLostError(PipelineError):
    """The run now belongs to another attempt, so this one must write nothing more."""


def last_line(traceback: str) -> str:
    """The line that names the exception."""
    return traceback.strip().rpartition("\n")[2]
