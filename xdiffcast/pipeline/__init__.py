"""From checked records to fitted models, and from fitted models to labelled forecasts."""
