"""dask-glm's ADMM on a CSV file whose last column is the label, with dask's default scheduler: threads."""

import json
import sys

import dask.array as da
import numpy as np
from dask_glm.estimators import LogisticRegression

job = json.loads(sys.argv[1])
table = np.loadtxt(job["path"], delimiter=",", skiprows=1)
chunks = tuple(map(len, np.array_split(table, job["sites"])))
rows, labels = da.from_array(table[:, :-1], (chunks, -1)), da.from_array(table[:, -1], (chunks,))
model = LogisticRegression(solver="admm", regularizer="l2", **job["options"]).fit(rows, labels)
print(json.dumps([float(model.intercept_), *model.coef_.tolist()]))
