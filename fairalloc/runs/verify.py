"""Check a run from its files alone, without Spark and in bounded memory."""

import hashlib
import struct
import zlib

import pyarrow as pa

from fairalloc.engine.folder import Storage, within
from fairalloc.engine.storage import plain_errors
from fairalloc.errors import FairallocError, InputError
from fairalloc.runs import layout
from fairalloc.runs.audit.checks import audit_run
from fairalloc.runs.audit.findings import Findings
from fairalloc.runs.run import Run
from fairalloc.runs.tables import tables_of


def verify_run(run: Run, checksums: bool = True) -> list[str]:
    """Return a sentence for each kind of fault in a run; none if it is sound.

    Parameters
    ----------
    checksums
        False skips them, for a caller that has just computed them from the files.
    """
    with plain_errors(run.source):
        if checksums and (faults := check_files(run)):
            return faults
        findings = Findings()
        try:
            audit_run(run, findings)
        except InputError as error:  # what follows can't be checked
            findings.add(str(error))
        except (KeyError, IndexError, TypeError, ValueError, pa.ArrowException) as error:
            findings.add(f"The run does not follow the stored format: {error!r}.")
        return findings.sentences()


def require_sound(run: Run, consequence: str, checksums: bool = True) -> None:
    """Raise an error that lists the run's faults, if it has any, and ends with `consequence`."""
    if faults := verify_run(run, checksums):
        lines = [f"The run {run.location} fails verification:", *(f"  {f}" for f in faults)]
        raise FairallocError("\n".join([*lines, consequence]))


def checksum(source: Storage, path: str) -> str:
    """Return a file's SHA-256, in hexadecimal."""
    digest = hashlib.sha256()
    with source.open(path) as file:
        while block := file.read(1 << 22):
            digest.update(block)
    return digest.hexdigest()


def check_files(run: Run) -> list[str]:
    """Return a sentence for each file that is not what the manifest says."""
    faults, found = [], run.source.files(run.folder)
    for name, entry in run.facts.files.items():
        try:
            if checksum(run.source, within(run.folder, name)) != entry.sha256:
                faults.append(f"{name} has changed since it was written.")
            elif (crc := _crc_name(name)) in found and not _crc_matches(run, name, crc):
                faults.append(
                    f"{crc} is damaged, so Spark can't read the file that it checks. That file "
                    "is whole: delete the .crc."
                )
        except FileNotFoundError:
            faults.append(f"{name} is missing.")
    # Whoever reads a table as a folder would take these in.
    tables = tuple(f"{table}/" for table in tables_of(run.facts))
    unlisted = filter(layout.is_data_file, sorted(found.keys() - run.facts.files.keys()))
    strays = [name for name in unlisted if name.startswith(tables) or name.endswith(".parquet")]
    return faults + [f"{name} is not in the manifest." for name in strays]


def _crc_name(name: str) -> str:
    folder, _, file = name.rpartition("/")
    return within(folder, f".{file}.crc")


def _crc_matches(run: Run, name: str, crc: str) -> bool:
    """Check the hidden file that Hadoop's local file system keeps beside each one that it writes.

    It holds a mark, a chunk size, and the CRC-32 of each chunk, all big-endian.
    """
    stored = run.source.read(within(run.folder, crc))
    if stored is None:  # deleted since the listing
        return True
    size = int.from_bytes(stored[4:8], signed=True)
    if not stored.startswith(b"crc\0") or not 0 < size <= 1 << 22:
        return False
    sums = []
    with run.source.open(within(run.folder, name)) as file:
        while block := file.read((1 << 22) // size * size):
            sums += [zlib.crc32(block[at : at + size]) for at in range(0, len(block), size)]
    return stored[8:] == struct.pack(f">{len(sums)}I", *sums)
