"""Tables as instruments and spreadsheets save them."""
