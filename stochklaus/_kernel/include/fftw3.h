/* Stands in for FFTW's header, which pyFFTW's .pxd includes and its wheels
 * lack. The layout of pyFFTW's class needs only this one type. */
#ifndef STOCHKLAUS_FFTW3_STAND_IN_H
#define STOCHKLAUS_FFTW3_STAND_IN_H

typedef struct {
    int n, is, os;
} fftw_iodim;

#endif
