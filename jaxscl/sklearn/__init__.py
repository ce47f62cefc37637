"""Estimators for scikit-learn. They compute in float64, whatever JAX is set to."""

from jaxscl._optional import import_optional as _import_optional

_import_optional("sklearn", "sklearn")

from jaxscl.sklearn.classifiers import SparseLogisticRegression, SparseLogisticRegressionCV  # noqa: E402
from jaxscl.sklearn.regressors import SparseGLM, SparseGLMCV  # noqa: E402

__all__ = ["SparseGLM", "SparseGLMCV", "SparseLogisticRegression", "SparseLogisticRegressionCV"]

for _name in __all__:  # so that pickles name no file
    globals()[_name].__module__ = __name__
