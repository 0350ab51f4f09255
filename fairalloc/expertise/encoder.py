"""Encode products' names with a sentence encoder, on ONNX Runtime."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fairalloc.errors import InputError

_GRAPHS = ("onnx/model.onnx", "model.onnx")
_TOKENIZER = "tokenizer.json"
_BATCH, _MAX_TOKENS = 64, 64


class SentenceEncoder:
    """The model that ``expertise.name_model`` names: a folder, or a name on Hugging Face's hub.

    Raises
    ------
    InputError
        If the extra is not installed, or the model can't be found or loaded.
    """

    def __init__(self, model: str) -> None:
        try:
            import huggingface_hub  # noqa: F401
            import onnxruntime
            import tokenizers
        except ImportError as error:
            raise InputError(
                f"expertise.name_model needs the package {error.name}. Install fairalloc[names], "
                "or take the setting out to compare names by their words."
            ) from None
        graph, words = _file(model, _GRAPHS), _file(model, [_TOKENIZER])
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # more would change how sums round
        try:
            self._session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
            tokenizer = tokenizers.Tokenizer.from_file(words)
            tokenizer.padding, tokenizer.truncation = None, tokenizers.Truncation(_MAX_TOKENS)
            self._tokenizer = tokenizer.compile()
            self(["a trial", "another"])
        except Exception as error:  # neither library has a base class for its errors
            raise InputError(
                f"expertise.name_model = {model!r} can't be run as a sentence encoder: {error}"
            ) from None

    def __call__(self, names: Sequence[str]) -> np.ndarray:
        """Return a vector of length 1 for each name, less what all the names share."""
        tokens = [one.ids for one in self._tokenizer.encode_batch(list(names))]
        lengths = np.array([len(one) for one in tokens])
        vectors: dict[int, np.ndarray] = {}
        for length in np.unique(lengths):  # so that no batch needs padding
            rows = np.flatnonzero(lengths == length)
            for batch in np.array_split(rows, -(-len(rows) // _BATCH)):
                ids = np.array([tokens[row] for row in batch], np.int64)
                vectors.update(zip(batch, self._pooled(ids), strict=True))
        found = _unit(np.array([vectors[row] for row in range(len(names))], np.float64))
        return _unit(found - found.mean(axis=0))

    def _pooled(self, ids: np.ndarray) -> np.ndarray:
        given = {"input_ids": ids, "attention_mask": 0 * ids + 1, "token_type_ids": 0 * ids}
        feed = {one.name: given[one.name] for one in self._session.get_inputs()}
        output = self._session.run(None, feed)[0]
        return output.mean(axis=1) if output.ndim == 3 else output


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-6)


def _file(model: str, names: Sequence[str]) -> str:
    """Return the first of the model's files `names` that it has. A cached copy needs no network."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache
    from huggingface_hub.errors import HFValidationError

    folder, reason = Path(model).expanduser(), ""
    if folder.is_dir():
        for name in names:
            if (folder / name).is_file():
                return str(folder / name)
        raise InputError(f"expertise.name_model: the folder {model} has no {' or '.join(names)}.")
    try:
        for name in names:
            if isinstance(cached := try_to_load_from_cache(model, name), str):
                return cached
        for name in names:
            try:
                return str(hf_hub_download(model, name))
            except HFValidationError:
                raise
            except Exception as error:  # those of the hub, of its HTTP client and of the disk
                reason = reason or f" ({type(error).__name__})"
    except HFValidationError:
        pass
    raise InputError(
        f"expertise.name_model = {model!r} is no folder, and Hugging Face's hub gave no "
        f"{names[0]} for it{reason}. Name a model with an ONNX export, such as "
        "Xenova/all-MiniLM-L6-v2, or a folder that holds one."
    )
