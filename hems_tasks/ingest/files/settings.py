"""Where a source's files are, and what they cannot say about themselves."""

from hems_tasks.settings import ConfigPath, Section


class FileSource(Section):
    """A source that is read from files."""

    path: ConfigPath
    """One file, a glob, a folder, or a folder that holds a folder per home."""
