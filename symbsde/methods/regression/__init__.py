from symbsde.methods.lines import LINES
REGRESSION=LINES._replace(name='regression')
