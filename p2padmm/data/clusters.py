"""Whether sharing a table out by one column cuts through the clusters of another."""

from p2padmm.data.frame import cells
from p2padmm.data.reader import Reader


def straddling(reader: Reader) -> int:
    """How many clusters have rows at several sites. The reader's two columns of levels are the cluster and the site."""
    cluster_key, site_key = (reader.notation(position).key for position in reader.levels)
    homes: dict[str, str] = {}
    cut = set()
    for chunk in reader.chunks():
        clusters, sites = chunk.labels
        for one, other in cells([clusters.codes, sites.codes])[1]:
            cluster, site = clusters.levels[one], sites.levels[other]
            if cluster and site and homes.setdefault(cluster_key(cluster), site_key(site)) != site_key(site):
                cut.add(cluster_key(cluster))
    return len(cut)
