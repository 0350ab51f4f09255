"""Notice codes that are no products."""

import re
from collections import Counter
from collections.abc import Collection


def suspect_codes(codes: Collection[str]) -> list[str]:
    """Pick the few words among numbered codes: postage, fees, discounts and the like.

    A suspect has a letter, at most one digit, and a pattern that hardly any other code shares. It
    doesn't start like a family of numbered codes, as DCGSSBOY does beside DCGS0003. If more than
    a tenth of the codes are such, words are how this log names its products.
    """
    shapes = {code: re.sub(r"\d+", "#", code) for code in codes}
    sharing = Counter(shapes.values())
    suspects = [
        code
        for code, shape in shapes.items()
        if sharing[shape] <= 2 and any(map(str.isalpha, code)) and sum(map(str.isdigit, code)) <= 1
    ]
    stems = Counter(found[1] for code in codes if (found := re.match(r"([^\W\d]{3,})\d\d", code)))
    families = tuple(stem for stem, count in stems.items() if count > 2)
    suspects = [code for code in suspects if not code.startswith(families)]
    if len(suspects) > len(codes) / 10:
        return []
    # Among random ids, such as hashes, one can lack digits by chance, but it has their length.
    if sum(shape != "#" for shape in sharing) > 10 * len(suspects):
        length, count = Counter(map(len, codes)).most_common(1)[0] if codes else (0, 0)
        if count > 0.9 * len(codes):
            suspects = [code for code in suspects if len(code) != length]
    return sorted(suspects)
