"""Puts a count before words in the right number."""


def counted(how_many: int, one: str, several: str = "") -> str:
    """Returns `1 home` or `2 homes`. Give `several` where adding an s will not do, as for `home has`."""
    words = one if how_many == 1 else several or f"{one}s"
    return f"{how_many:,} {words}"
