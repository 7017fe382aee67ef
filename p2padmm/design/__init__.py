"""From a site's table to the design matrix that all sites agree on."""
