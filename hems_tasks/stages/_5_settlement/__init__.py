"""The day after: costs, bills, and the state that the next day starts from."""
