import pytest

from fairalloc import load_run
from fairalloc.analysis.ids import known_id, known_resellers
from fairalloc.errors import InputError
from tests.runs.small import publish


def test_a_typed_id_is_read_as_the_job_reads_one(tmp_path):
    publish(tmp_path)
    run = load_run(tmp_path)
    with pytest.raises(InputError, match=r"no reseller '7\.000'"):  # it may be seven thousand
        known_resellers(run, ["7.000"])
    assert known_resellers(run, ["7.0", " 7 ", "007", "Zoe\u0308"]) == ["7", "007", "Zoë"]
    assert known_id(run, "product", "17850.000", {"17850"}) == "17850"
    assert known_id(run, "product", "17.000", {"17", "17.000"}) == "17.000"
