"""One recentred score for unequal variances, absorbed effects and gaps, in cross-sections and static panels."""
