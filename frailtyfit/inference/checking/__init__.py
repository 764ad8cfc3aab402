"""Tests of a fit against its data, each by a wider model that the fit is a special case of."""
