"""A tiny generated marketplace and its settings, for tests of the real job."""

from fairalloc.onboarding.marketplace import Marketplace, write_marketplace

# A job this small ends before the optimising compiler has paid for itself.
SHORT_LIVED_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=200m -Xss8m"

SETTINGS = """
[purchases]
path = '{folder}/purchases'

[catalog]
path = '{folder}/catalog'

[expertise]
factors = 4
iterations = 1

[clusters]
k = 2

[allocation]
algorithm = "seal"
min_products = 4
max_products = 4
exposure_share = 0.5

[output]
path = '{folder}/out'
"""


def write_inputs(folder):
    """Write the logs into `folder`, and return the path of settings that publish to its `out`."""
    size = Marketplace(resellers=60, products=20, purchases=1500, categories=4, newcomers=0)
    write_marketplace(size, folder)
    config = folder / "settings.toml"
    config.write_text(SETTINGS.format(folder=folder))
    return config
