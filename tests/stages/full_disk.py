"""Runs a day on a file system with ever more room: python -m tests.stages.full_disk FOLDER

FOLDER/disk must be a small file system of its own. Prints what each run could not write.
"""

import contextlib
import re
import shutil
import sys
from pathlib import Path

from hems_tasks.store.runs import Archive
from tests.community import DAY, hems, write_community
from tests.stages.test_durability import contents

STEP_BYTES = 36 * 1024


def fill(ballast, room_bytes):
    with ballast.open("wb", buffering=0) as file:
        with contextlib.suppress(OSError):
            while True:
                file.write(bytes(4096))
        file.truncate(file.tell() - room_bytes)


def main(folder):
    community, store, ballast = write_community(folder / "community"), folder / "disk/store", folder / "disk/ballast"
    undisturbed, given = contents(community.run()), (community.path, "--store", store)
    for room_bytes in range(0, shutil.disk_usage(folder / "disk").total, STEP_BYTES):
        fill(ballast, room_bytes)
        code, _, err = hems("run", *given, "--day", DAY)
        if code == 0 and "No space left" not in err:
            assert contents(Archive(store, "three").record(DAY)) == undisturbed
            return
        print(*re.findall(r"cannot write (\S+): .*No space left on device", err), sep="\n")
        assert "No space left on device" in err, err
        if room_bytes:
            assert hems("verify", *given)[0] == 0
            settled = hems("query", *given, "select count(*) as n from settlement")[1].split()[-1]
            assert settled in ("0", "24") and (code == 1 or settled == "24")
        ballast.unlink()
        assert hems("run", *given, "--day", DAY)[0] == 0
        assert contents(Archive(store, "three").record(DAY)) == undisturbed
        assert hems("verify", *given)[0] == 0
        shutil.rmtree(store)
    sys.exit("the day never fitted")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
