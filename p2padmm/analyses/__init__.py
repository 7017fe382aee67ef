"""What a run can be asked to do. analysis.py says what an analysis is.

A table gets a regression, and an objective is minimised, unless the options ask for one of these.
"""

# Each is this class in NAME.py. Every command reads its options before numpy loads, so at its top that file imports
# nothing that needs numpy. Its methods import what they need, and an agent loads that only if it runs the analysis.
ANALYSES = {
    "term_tests": "TestTerms",
    "hazard_tests": "TestHazards",
    "propensity": "Propensity",
    "validation": "Validate",
    "by_site": "BySite",
    "description": "Describe",
    "curves": "Curves",
    "mixed": "Mixed",
}
