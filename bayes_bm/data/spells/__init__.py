"""From a list of spells of cover and a list of claims to a panel."""
