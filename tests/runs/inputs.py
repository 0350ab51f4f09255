"""A tiny generated marketplace and its settings, for tests of the real job."""

from fairalloc.marketplace import Marketplace, write_marketplace

SETTINGS = """
[purchases]
path = '{folder}/purchases'

[catalog]
path = '{folder}/catalog'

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
