"""Other people's forecasters. Each takes a Case, and returns a Forecast or None if it does not apply.

Their settings are chosen on the last quarter of the training period.
"""
