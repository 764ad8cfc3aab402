"""What a cohort's records say of each cluster's hidden frailty or group."""
