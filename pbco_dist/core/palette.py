"""The colours of lines, in figures and in MLflow. The first seven are Okabe and Ito's, and the others Tol's."""

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#000000", "#56B4E9", "#999933", "#882255", "#44AA99")
