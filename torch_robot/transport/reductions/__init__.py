"""A given mass, a floor on it and unequal totals, each reduced to capped problems."""
