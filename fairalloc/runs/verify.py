"""Check a run from its files alone, without Spark and in bounded memory."""

import hashlib

import pyarrow as pa

from fairalloc.engine.folder import Storage, within
from fairalloc.engine.storage import plain_errors
from fairalloc.errors import FairallocError, InputError
from fairalloc.runs import layout
from fairalloc.runs.audit.findings import Findings
from fairalloc.runs.audit.pieces import pieces
from fairalloc.runs.audit.promises import Promises
from fairalloc.runs.audit.sums import Sums
from fairalloc.runs.run import Run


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
            _audit(run, findings)
        except InputError as error:  # what follows can't be checked
            findings.said.append(str(error))
        except (KeyError, IndexError, TypeError, ValueError, pa.ArrowException) as error:
            findings.said.append(f"The run does not follow the stored format: {error!r}.")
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
        while piece := file.read(1 << 22):
            digest.update(piece)
    return digest.hexdigest()


def check_files(run: Run) -> list[str]:
    """Return a sentence for each file that is not what the manifest says."""
    faults = []
    for name, entry in run.manifest["files"].items():
        try:
            if checksum(run.source, within(run.folder, name)) != entry["sha256"]:
                faults.append(f"{name} has changed since it was written.")
        except FileNotFoundError:
            faults.append(f"{name} is missing.")
    # Whoever reads a table as a folder would take these in.
    found = set(filter(layout.is_data_file, run.source.files(run.folder)))
    strays = sorted(found - run.manifest["files"].keys())
    return faults + [f"{name} is not in the manifest." for name in strays]


def _audit(run: Run, findings: Findings) -> None:
    products = run.read("products").combine_chunks()
    sums, promises = Sums(run, products, findings), Promises(run, products, findings)
    columns = {table: names + promises.columns[table] for table, names in sums.columns.items()}
    for piece in pieces(run, columns, products["product_id"], findings):
        sums.check(piece)
        promises.check(piece)
    promises.finish()
    sums.finish()
