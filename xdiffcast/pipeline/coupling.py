def obstacle(p):
    return "x"
