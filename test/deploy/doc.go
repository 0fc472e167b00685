// Package deploy tests what an operator installs and runs: the image, the
// compose lab, the packages, the deployment guide and the daemon's controls.
package deploy
