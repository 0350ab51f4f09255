"""Read the utilities for ``fairalloc solve``: a matrix, or a table of pairs."""

import contextlib
from collections.abc import Mapping

import numpy as np
import pandas as pd

from fairalloc.errors import InputError
from fairalloc.inputs.limits import MAX_MATRIX_CELLS
from fairalloc.inputs.local import first_rows, local_files, read_local_table
from fairalloc.inputs.matrix import read_local_matrix
from fairalloc.inputs.roles import Request, Role, shorten
from fairalloc.settings.inputs import Source


def read_utilities(
    source: Source, columns: Mapping[str, str | None], header: bool | None, row_ids: bool | None
) -> pd.DataFrame:
    """Return resellers × products, with their ids. A pair that a table lacks is worth 0.

    Parameters
    ----------
    columns
        The user's names for a table's ``reseller``, ``product`` and ``utility``, where given.
    header, row_ids
        As for `read_local_matrix`. Giving either says that the file is a matrix.
    """
    roles = (
        Role("reseller", "id", columns["reseller"]),
        Role("product", "id", columns["product"]),
        Role("utility", "number", columns["utility"]),
    )
    if source.path.lower().endswith(".npy"):
        matrix = _from_numpy(source.path)
    elif any(columns.values()) or (header is None and row_ids is None and _names_pairs(source)):
        matrix = _from_pairs(read_local_table(source, roles), source.path)
    else:
        matrix = read_local_matrix(source, header, row_ids)
    values = matrix.to_numpy()
    for row, column in np.argwhere(~(values >= 0) | np.isinf(values))[:1]:
        raise InputError(
            f"{source.path}: reseller {shorten(matrix.index[row])} and product "
            f"{shorten(matrix.columns[column])} have the utility {values[row, column]}. Make it "
            "finite and at least 0: use 0 for a product that a reseller can't sell."
        )
    return matrix


def _names_pairs(source: Source) -> bool:
    roles = (Role(name, "text", optional=True) for name in ("reseller", "product", "utility"))
    request = Request("", source, tuple(roles))
    files = local_files(request)
    with contextlib.suppress(InputError):  # then the matrix reader says what is wrong
        found = request.match(list(first_rows(files, request)))
        return "product" in found or "utility" in found
    return False


def _from_numpy(path: str) -> pd.DataFrame:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror or error}.") from None
    except (ValueError, EOFError):
        raise InputError(f"{path} is not a whole NumPy array of numbers. Save it again.") from None
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        raise InputError(f"{path} holds no array of real numbers. Save one with numpy.save.")
    if values.ndim != 2 or not values.size:
        raise InputError(f"{path} has the shape {values.shape}. Save one resellers × products.")
    _check_size(len(values), values.shape[1], path)
    return pd.DataFrame(np.array(values), *(np.arange(n).astype(str) for n in values.shape))


def _from_pairs(pairs: pd.DataFrame, path: str) -> pd.DataFrame:
    for reseller, product, _ in pairs[pairs.duplicated(["reseller", "product"])].to_numpy()[:1]:
        raise InputError(
            f"{path}: reseller {shorten(reseller)} and product {shorten(product)} are in more "
            "than one row. Keep one."
        )
    rows, resellers = pd.factorize(pairs["reseller"], sort=True)
    columns, products = pd.factorize(pairs["product"], sort=True)
    _check_size(len(resellers), len(products), path)
    values = np.zeros((len(resellers), len(products)))
    values[rows, columns] = pairs["utility"]
    return pd.DataFrame(values, resellers, products)


def _check_size(resellers: int, products: int, path: str) -> None:
    if resellers * products > MAX_MATRIX_CELLS:
        raise InputError(
            f"{path} has {resellers:,} resellers × {products:,} products, and solve takes at most "
            f"{MAX_MATRIX_CELLS:,} cells. Use `fairalloc run` with expertise.path."
        )
