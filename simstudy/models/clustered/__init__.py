"""Any model as independent clusters, for sandwiches and cluster summaries; and GEE."""
