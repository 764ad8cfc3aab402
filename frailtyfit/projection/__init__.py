"""Interventions, assessments, targeting, costs and health measures."""
