"""Response distributions. Nothing here knows of groups or time: a family sees a response and its predictor."""
