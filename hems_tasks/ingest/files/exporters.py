"""What some exporters leave unsaid in their files. A source's own settings come first."""

import re
from dataclasses import replace

from hems_tasks.ingest.files.header import Table
from hems_tasks.ingest.files.reading import Job
from hems_tasks.ingest.files.vocabulary import fold

# The exporter, what marks its folded titles and headers (joined by |), and the settings that it implies.
_EXPORTERS: tuple[tuple[str, str, dict[str, object]], ...] = (
    ("DSMR-reader", r"\belectricity [12] (returned )?dutch users", {"unit": "kWh"}),
    ("Enedis", r"\b(prm|pdl)\b.*\|horodate\b", {"label": "end", "date_order": "dmy"}),
    ("E-REDES", r"\|(consumo|injecao) (registad[oa]|medid[oa] na ic)", {"label": "end"}),
    ("e-distribuzione", r"\|giorno\|00 00 00 15\|", {"unit": "kWh", "date_order": "dmy"}),
    ("Fluvius", r"\|ean( code)?\|.*\|regist(er|re)\|volume\|", {"date_order": "dmy"}),
    ("a Spanish distributor", r"\|cups\|fecha\|hora\|", {"label": "end", "date_order": "dmy"}),
    ("ENTSO-E", r"\|(mtu|isp|imbalance settlement period) (utc|[cew]et)", {"date_order": "dmy"}),
)
_ZONES = {"E-REDES": "Europe/Lisbon", "Fluvius": "Europe/Brussels", "e-distribuzione": "Europe/Rome"}
"""Of exporters that serve one zone, which is a better assumption than the community's."""


def with_known_habits(job: Job, table: Table) -> Job:
    cells = [*(cell for row in table.titles for cell in row), *(column.header for column in table.columns[:50])]
    text = f"|{'|'.join(map(fold, cells[-500:]))}|"
    for name, mark, implied in _EXPORTERS:
        unset = {key: value for key, value in implied.items() if getattr(job.source, key) is None}
        if not re.search(mark, text):
            continue
        if job.default_timezone and name in _ZONES:
            job = replace(job, default_timezone=_ZONES[name])
        if unset:
            job.reading.note(f"an export of {name}, which implies " + ", ".join(f"{k}: {v}" for k, v in unset.items()))
            return replace(job, source=job.source.model_copy(update=unset))
    return job
