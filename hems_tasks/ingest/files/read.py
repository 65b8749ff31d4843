"""Finding a source's files and reading each into the plain layout."""

import glob
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.reading import Reading
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.ingest.files.stream import stream
from hems_tasks.ingest.files.text import read_text
from hems_tasks.layout import LAYOUTS

__all__ = ["Reading", "matching_files", "read_file"]


def matching_files(source: FileSource) -> list[Path]:
    """The source's files, in order of name. It is an error if there are none."""
    found = [source.path] if source.path.exists() else map(Path, glob.glob(str(source.path), recursive=True))  # noqa: PTH207
    files = sorted(file for path in found for file in ([path] if path.is_file() else path.rglob("*")) if file.is_file())
    if not files:
        raise HemsError(f"{source.path}: no such file")
    return files


def read_file(
    kind: str, path: Path, source: FileSource, default_timezone: str | None, step_minutes: int = 60
) -> Reading:
    """One file of the source `kind`. A file with a single stamp is taken to cover `step_minutes`."""
    layout = LAYOUTS[kind]
    try:
        if path.suffix != ".parquet":
            types = {layout.member: pa.string()} if layout.member else {}
            options = pyarrow.csv.ConvertOptions(column_types=types)
            table = pyarrow.csv.read_csv(io.BytesIO(read_text(path).encode()), convert_options=options)
            names, rows = table.column_names, len(table)
        else:
            names, rows = pq.read_schema(path).names, pq.read_metadata(path).num_rows

        def batches(columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
            if path.suffix != ".parquet":
                return iter(table.select(columns).combine_chunks().to_batches())
            file = pq.ParquetFile(path, read_dictionary=[layout.member] if layout.member else None, pre_buffer=False)
            return file.iter_batches(1_000_000, columns=columns)

        if missing := [name for name in ("time", layout.member) if name and name not in names]:
            raise HemsError(f"it has no column {missing[0]}")
        columns = [name for name in names if name in ("time", "issued_at", layout.member, *layout.values)]
        return stream(layout, batches, columns, rows, step_minutes)
    except (HemsError, pa.ArrowException, OSError) as error:
        raise HemsError(f"{path}: {error}") from None
