"""The settings that ``init`` and the demo both write."""

from fairalloc.settings.allocation import ObjectiveSettings

# As measured by benchmarks/weights.py.
RECOMMENDED_OBJECTIVE = ObjectiveSettings(revenue_weight=0.8, product_weight=0.25)
SOLD_WITHIN_DAYS = 180
LIST_LENGTH = 15
LIFT_COST = (
    "[lift] keeps 5% of the best entries off the lists each week, to measure what listing adds. In "
    "simulations that cost about 2% of income where there was nothing to gain. Expected revenue "
    "falls too, as new products replace repeats. Remove the section to list by sales alone."
)

_TEMPLATE = """\
[allocation]
# The length of each reseller's list.
min_products = {shortest}
max_products = {longest}
# Every product is promised this share of an even split of all list slots. Higher is fairer to
# producers, and costs revenue.
exposure_share = 0.5

[objective]
# Beside the resellers' income, weigh the platform's revenue and each product's own sales.
# `fairalloc sweep` shows what other weights would do.
{objective}

[stability]
# One of last night's entries is replaced only where that gains this share of the list's worth.
min_gain = 0.01

[lift]
# A listing counts for less if the reseller has sold the product already, and for each week in which
# it was shown and not sold. So that measured factors can replace these guesses, a share of the best
# entries is withheld each week.
repeat = 0.5
fatigue = 0.9
withhold = 0.05

[expertise]
# Forecast how many units a sale moves. With "one", every sale counts as a single unit.
units = "{units}"
{expertise}
[rules]
# Every list holds this many of its reseller's best products.
keep_best = {keep_best}
# A floor counts only resellers with a purchase or a click in this many days, and newcomers.
active_days = 90
{rules}"""


def recommended_toml(
    shortest: int, longest: int, quantities: bool, expertise: str = "", rules: str = ""
) -> str:
    """Write the recommended sections for lists of these lengths, and a log with `quantities`.

    `expertise` and `rules` are further lines of those sections.
    """
    weights = RECOMMENDED_OBJECTIVE.model_dump(exclude_defaults=True)
    return _TEMPLATE.format(
        shortest=shortest,
        longest=longest,
        objective="\n".join(f"{name} = {weight}" for name, weight in weights.items()),
        units="learned" if quantities else "one",
        keep_best=shortest // 3,
        expertise=expertise,
        rules=rules,
    )
