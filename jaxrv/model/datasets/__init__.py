"""Kinds of observation other than the star's own velocity. To add one, write its file and name it in `DATASETS`."""

from jaxrv.model.datasets.base import Dataset
from jaxrv.model.datasets.second_star import SecondStar

DATASETS: list[Dataset] = [SecondStar()]
