"""Which experts each method and baseline is made of. No other code names them."""
