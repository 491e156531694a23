"""The models. Each writes one graph and its quantities."""

# The module of each family that study files and saved results may name. It is imported on first use.
FAMILIES = {
    "TwoPart": "families.two_part",
    "AggregateLogLog": "families.aggregate",
    "ResidualInclusion": "families.residual_inclusion",
    "AIDS": "families.systems.aids",
    "TwoStepAIDS": "families.systems.two_step",
    "CensoredAIDS": "families.systems.censored",
    "UnitValueAIDS": "families.systems.unit_values",
    "BerksonDemand": "families.berkson",
}
