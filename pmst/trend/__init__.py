"""Terms for the trend: seasonal harmonics, and principal coordinates of mixed covariates."""

from pmst.trend._design import Design, as_categories, categories_of, check_rank, label
from pmst.trend._durations import MONTH, YEAR, days_since_1970, duration_in_days, is_number
from pmst.trend._expression import DATE_FIELDS, Scope, columns_in, unquote
from pmst.trend._formula import Terms, parse_formula, split_responses
from pmst.trend._harmonics import harmonics
from pmst.trend._penalised import SmoothCall
from pmst.trend._principal import PrincipalCoordinates, principal_coordinates
from pmst.trend._settings import Settings

# The public names. The others above are for pmst's own layers.
__all__ = ["PrincipalCoordinates", "harmonics", "principal_coordinates"]
