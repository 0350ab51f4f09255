"""Which names in a folder are data."""

import re

# Markers, checksums, locks, unfinished copies and notes. Whatever else is there must be a table:
# to pass over a file of unknown type would be to lose a day's purchases in silence.
_NOT_DATA = re.compile(
    r"^[._]|^~\$|^(?:readme|license)(?:\.|$)|^(?:thumbs\.db|desktop\.ini)$|~$|\._copying_$|_\$folder\$$"
    r"|\.(?:md|toml|ya?ml|crc|md5|sha1|sha256|tmp|bak|lock|partial|inprogress|done)$",
    re.IGNORECASE,
)


def is_data(name: str) -> bool:
    """Tell whether a file or folder of this name, found in a source's folder, is read."""
    return _NOT_DATA.search(name) is None
