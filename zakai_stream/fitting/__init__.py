"""From a recording to a model: templates, starting values and maximum likelihood."""
