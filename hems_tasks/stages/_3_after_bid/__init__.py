"""Between the bid and delivery: energy sharing, the value of information, flexibility offers and clearing."""
