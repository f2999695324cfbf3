"""From a record to a model: transforms, experts, stack and calibration."""
