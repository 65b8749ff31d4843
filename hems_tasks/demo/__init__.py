"""A synthetic community: made-up homes, weather and prices for any date."""
