"""Model output statistics: regressions on other systems' forecasts (Glahn and Lowry 1972)."""
