"""The modules that older pickles name. Nothing else imports them."""
