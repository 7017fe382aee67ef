"""From a site's table to the columns that all sites agree on. `p2padmm.table` puts these steps in order."""
